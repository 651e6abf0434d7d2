#!/bin/bash
# The client and the scheduler, as a small job that submits the workers. With wakeflow's environment active,
# from this folder, and with both paths on a shared filesystem:
#   sbatch archive.sbatch SCENES CATALOGUE
# If time runs out, submit it again: finished scenes are skipped.
#SBATCH --job-name=wakeflow
#SBATCH --cpus-per-task=2
#SBATCH --mem=8G
#SBATCH --time=2-00:00:00
#SBATCH --signal=B:TERM@120
set -euo pipefail

# exec, so that the signal above reaches wakeflow and it cancels its workers.
exec wakeflow run "${1:?the scenes}" --out "${2:?the catalogue}" --config wakeflow.yaml
