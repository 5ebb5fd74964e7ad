# Site settings: the one file to edit. Everything in this folder reads it.

# The modules that the environment was built with.
# module load python openmpi petsc

# sbatch reads these itself.
# export SBATCH_ACCOUNT=my-project
# export SBATCH_PARTITION=compute
# export SBATCH_TIMELIMIT=04:00:00

# What starts the ranks: "srun", "srun --mpi=pmix" or "mpiexec". It gets -n RANKS appended.
export HPCFRAC_LAUNCHER=${HPCFRAC_LAUNCHER:-srun}

# The environment that scripts/setup --petsc made.
export HPCFRAC_VENV=${HPCFRAC_VENV:-$HPCFRAC_SLURM/../.venv}

# A run gives up after this many requeues.
export HPCFRAC_MAX_REQUEUES=${HPCFRAC_MAX_REQUEUES:-100}
