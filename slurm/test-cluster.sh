#!/usr/bin/env bash
# A one-node Slurm that listens on loopback only, for tests. It needs Debian's slurm-wlm and munge.
#
#   slurm/test-cluster.sh start FOLDER && export SLURM_CONF=FOLDER/slurm.conf
#   slurm/test-cluster.sh stop FOLDER
#
# It keeps all its state in FOLDER, and leaves any other Slurm or munge on the machine alone.
set -euo pipefail

action=${1:?usage: test-cluster.sh start|stop FOLDER}
folder=$(realpath -m "${2:?usage: test-cluster.sh start|stop FOLDER}")
port=${SLURM_TEST_PORT:-16817}
export SLURM_CONF=$folder/slurm.conf PATH=$PATH:/usr/sbin

stop() {
    for daemon in slurmd slurmctld munged; do
        pid=$(cat "$folder/$daemon.pid" 2>/dev/null) || continue
        # A process id may have been reused since the file was written.
        if grep -qaF "$folder" "/proc/$pid/cmdline" 2>/dev/null; then
            kill "$pid"
            for _ in $(seq 50); do [ -e "/proc/$pid" ] && sleep 0.1; done || true
        fi
    done
}

start() {
    host=$(hostname -s)
    # Slurm binds to the address of the host's name.
    case $(getent ahostsv4 "$host" | head -n 1) in
        127.*) ;;
        *) echo "test-cluster.sh: $host must resolve to a loopback address" >&2; exit 2 ;;
    esac
    mkdir -p "$folder/state" "$folder/spool"
    (umask 077 && head -c 128 /dev/urandom >"$folder/munge.key")
    cat >"$SLURM_CONF" <<CONF
ClusterName=viro-test
# As on a real cluster, job numbers do not come again: MPI libraries name shared memory for them.
FirstJobId=$(($(date +%s) % 600000 * 100 + 1))
SlurmctldHost=$host
SlurmctldPort=$port
SlurmdPort=$((port + 1))
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
SlurmUser=$(id -un)
SlurmdUser=$(id -un)
# A requeued job waits until its old credential has expired.
AuthInfo=socket=$folder/munge.socket,cred_expire=10
StateSaveLocation=$folder/state
SlurmdSpoolDir=$folder/spool
SlurmctldPidFile=$folder/slurmctld.pid
SlurmdPidFile=$folder/slurmd.pid
SlurmctldLogFile=$folder/slurmctld.log
SlurmdLogFile=$folder/slurmd.log
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=sched_interval=1,batch_sched_delay=0
SlurmdParameters=config_overrides
ReturnToService=2
NodeName=$host CPUs=4
PartitionName=test Nodes=$host Default=YES MaxTime=INFINITE State=UP
CONF
    munged --force --key-file="$folder/munge.key" --socket="$folder/munge.socket" \
        --pid-file="$folder/munged.pid" --log-file="$folder/munged.log" \
        --seed-file="$folder/munged.seed"
    slurmctld -c -f "$SLURM_CONF"
    slurmd -c -f "$SLURM_CONF"
    for _ in $(seq 60); do
        [ "$(sinfo -h -o %t 2>/dev/null)" = idle ] && return
        sleep 0.5
    done
    tail "$folder"/*.log >&2
    stop
    exit 1
}

case $action in
    start | stop) "$action" ;;
    *) echo "usage: test-cluster.sh start|stop FOLDER" >&2; exit 2 ;;
esac
