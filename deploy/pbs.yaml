# daskrecon reconstruct 'maps/*.nc' --kernels kernels.nc -o flows.zarr --cluster deploy/pbs.yaml
# docs/clusters.md lists every setting.
system: pbs

# One job: a worker process for each core, with 2 GB each.
cores: 8
memory: 16GB
walltime: 02:00:00

# Jobs are added while work waits, and replaced when their time is up.
minimum_jobs: 1
maximum_jobs: 10

# PBS Pro and OpenPBS get select=1:ncpus=8:mem=... from the size above. Torque needs its own form:
# resource_spec: nodes=1:ppn=8,mem=16gb

# Your site's names:
# queue: workq
# account: solar
# interface: ib0
# local_directory: $TMPDIR
# job_script_prologue:
#   - module load python
