#!/usr/bin/env bash
# Start a private one-node SLURM on loopback, reconstruct through it, and compare with a local run.
#
#     deploy/try_slurm.sh [PYTHON]
#
# Needs Debian's slurm-wlm, munge and iproute2, and a Python with ".[cluster]" installed. Its key, ports
# and state are its own, so a SLURM that the machine already belongs to is not touched.
set -euo pipefail

PATH=$PATH:/usr/sbin
python=$(command -v "${1:-python3}")
[[ $python == /* ]] || python=$PWD/$python
node=$(hostname -s)

die() { echo "try_slurm: $*" >&2; exit 1; }

for tool in munged mungekey slurmctld slurmd sbatch ss; do
    command -v $tool >/dev/null || die "there is no $tool. Install slurm-wlm, munge and iproute2."
done
# SLURM listens either on every address or on that of the host's name.
address=$(getent ahostsv4 "$(hostname)" | awk 'NR == 1 {print $1}')
[[ $address == 127.* ]] || die "the name $(hostname) is not a loopback address, so SLURM would be exposed."

work=$(mktemp -d)
daemons=()
export SLURM_CONF=$work/slurm.conf

stop() {
    local status=$?
    if ((status)); then tail -n 8 "$work"/*.log "$work"/daskrecon-logs/* >&2 2>/dev/null || true; fi
    if ((${#daemons[@]} == 3)); then
        timeout 10 scancel --user "$(id -un)" || true
        await "the jobs to end" queue_is_empty || true
    fi
    if ((${#daemons[@]})); then kill "${daemons[@]}" 2>/dev/null || true; fi
    wait
    rm -rf "$work"
}
trap stop EXIT
trap 'exit 130' INT TERM

await() {
    local what=$1 deadline=$((SECONDS + 60))
    shift
    until "$@"; do
        ((SECONDS < deadline)) || { echo "try_slurm: gave up waiting for $what." >&2; return 1; }
        sleep 0.3
    done
}
start() { "$@" >"$work/$1.log" 2>&1 & daemons+=($!); }
node_is_idle() { [[ $(sinfo --noheader --format=%T 2>/dev/null) == idle ]]; }
queue_is_empty() { [[ -z $(squeue --noheader 2>/dev/null) ]]; }
free_port() { "$python" -c 'import socket; print(socket.create_server(("127.0.0.1", 0)).getsockname()[1])'; }

cd "$work"
chmod 711 .  # munged refuses a socket that not everyone can reach.
mkdir -m 700 state spool secret
cat >slurm.conf <<END
ClusterName=trial
SlurmctldHost=$node($address)
SlurmctldPort=$(free_port)
SlurmdPort=$(free_port)
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
SlurmUser=$(id -un)
SlurmdUser=$(id -un)
AuthInfo=socket=$work/munge.socket
StateSaveLocation=$work/state
SlurmdSpoolDir=$work/spool
SlurmctldPidFile=$work/slurmctld.pid
SlurmdPidFile=$work/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
NodeName=$node NodeAddr=$address CPUs=4 RealMemory=8192
PartitionName=trial Nodes=$node Default=YES State=UP
END
echo CgroupPlugin=cgroup/v1 >cgroup.conf  # The plugin for v2 would need systemd, though no cgroup is used.

mungekey --create --keyfile secret/munge.key
start munged --foreground --socket "$work/munge.socket" --key-file "$work/secret/munge.key" \
    --pid-file "$work/secret/pid" --seed-file "$work/secret/seed"
await munged test -S munge.socket
start slurmctld -D
start slurmd -D -N "$node"
await "the node" node_is_idle
for pid in "${daemons[@]}"; do
    exposed=$(ss -Hltnp | awk -v owner="pid=$pid," 'index($0, owner) && $4 !~ /^127\./ {print $4}')
    [[ -z $exposed ]] || die "SLURM listens on $exposed."
done
echo "$(sinfo --version) is up on $address."

cat >cluster.yaml <<END
system: slurm
cores: 2
memory: 4GB
walltime: 00:15:00
maximum_jobs: 2
queue_timeout: 2m
host: $address
shared_temp_directory: $work/secret
log_directory: $work/daskrecon-logs
END
daskrecon() { "$python" -m daskrecon "$@"; }
daskrecon synth case --size 48
for member in 1 2 3 4 5 6; do cp case/maps.nc "case/member$member.nc"; done
reconstruct() { daskrecon reconstruct 'case/member*.nc' --kernels case/kernels.nc "$@"; }
reconstruct -o local.nc 2>local.log
reconstruct -o slurm.zarr --cluster cluster.yaml
await "daskrecon to cancel its jobs" queue_is_empty
[[ -z $(find secret -name '*.pem') ]] || die "a TLS key was left behind."
grep -qs "Registered to: *tls://" daskrecon-logs/* || die "no job's worker joined over TLS."
echo "Jobs that ran: $(grep -ls "Registered to" daskrecon-logs/* | wc -l)."

"$python" - <<'END'
import xarray as xr

local, slurm = xr.open_dataset("local.nc"), xr.open_dataset("slurm.zarr", engine="zarr")
for name in ("velocity", "noise", "error"):
    difference = abs(slurm[name].values - local[name].values).max() / abs(local[name].values).max()
    print(f"{name}: the largest difference from the local run is {difference:.1e} of its peak.")
    if not difference < 1e-5:
        raise SystemExit("try_slurm: the results differ.")
END

echo "queue: nowhere" >>cluster.yaml
reconstruct -o refused.nc --cluster cluster.yaml 2>refusal.txt && die "a job for no partition was accepted."
grep -i "invalid partition" refusal.txt || die "sbatch's own message was not shown: $(cat refusal.txt)"
echo "Passed."
