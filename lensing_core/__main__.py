"""`python -m lensing_core` is `delens`."""

import sys

from lensing_core.cli.main import main

sys.exit(main())
