# One image for the client, the scheduler and the workers, which must all have the same software.
# From the top of the repository: docker build -f deploy/Dockerfile -t daskrecon .
FROM python:3.11-slim

WORKDIR /source
COPY pyproject.toml README.md LICENSE ./
COPY daskrecon daskrecon
RUN pip install --no-cache-dir ".[cluster,matlab]"

RUN useradd --create-home --uid 1000 daskrecon
USER 1000
ENV OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MPLCONFIGDIR=/tmp/matplotlib
# Else Dask makes workers hand each freed array back to the system, which costs a third of their time.
ENV MALLOC_MMAP_THRESHOLD_=16777216 MALLOC_TRIM_THRESHOLD_=67108864
WORKDIR /data
CMD ["daskrecon", "--help"]
