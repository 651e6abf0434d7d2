# Each worker is a SLURM job, submitted and cancelled as the work comes and goes. See archive.sbatch.
cluster:
  kind: slurm
  workers: 1
  max_workers: 32
  memory_gb: 4
  options:                       # any argument of dask_jobqueue.SLURMCluster, such as account or interface
    queue: ${SBATCH_PARTITION:-compute}
    walltime: "04:00:00"
    log_directory: wakeflow-logs
    # A worker hands over its data and leaves before SLURM would kill it. Another takes its place.
    worker_extra_args: [--lifetime, 225m, --lifetime-stagger, 10m]
