# daskrecon reconstruct 'maps/*.nc' --kernels kernels.nc -o flows.zarr --cluster deploy/slurm.yaml
# docs/clusters.md lists every setting.
system: slurm

# One job: a worker process for each core, with 2 GB each.
cores: 8
memory: 16GB
walltime: 02:00:00

# Jobs are added while work waits, and replaced when their time is up.
minimum_jobs: 1
maximum_jobs: 10

# Your site's names:
# queue: compute
# account: solar
# interface: ib0
# local_directory: $TMPDIR
# job_extra_directives:
#   - --qos=normal
# job_script_prologue:
#   - module load python
