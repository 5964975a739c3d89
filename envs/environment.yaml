# From the top of the checkout: micromamba create -f envs/environment.yaml, then pip install .
# On a cluster, drop mpich and load the site's MPI instead.
name: lensing-core
channels: [conda-forge, nodefaults]
dependencies:
  - python=3.11  # the pinned versions have no wheels for the newest Python
  - mpich
  - pip
  - pip:
      - -r requirements.txt
