#!/usr/bin/env bash
# A Slurm of several nodes on one machine, for tests. It needs root, slurm-wlm and munge, and must
# run inside .ci/on-loopback, in which it makes a network of its own.
#
#   slurm/test-cluster.sh start FOLDER [SHARED]... && export SLURM_CONF=FOLDER/slurm.conf
#   slurm/test-cluster.sh cut FOLDER NODE      the node loses power
#   slurm/test-cluster.sh boot FOLDER NODE     and comes back
#   slurm/test-cluster.sh stop FOLDER
#
# Each node has its own host name, address, processes, spool, /dev/shm and /tmp. Of the machine's
# /tmp they see only FOLDER and the SHARED folders. Each partition has two nodes: `test` is the
# default, and `ward1` and `ward2` are for tests that disturb theirs. `urgent` preempts them all.
set -euo pipefail

usage() { echo "usage: test-cluster.sh start|stop|cut|boot FOLDER ..." >&2; exit 2; }
[ $# -ge 2 ] || usage
action=$1 folder=$(realpath -m "$2") nodes=(n1 n2 n3 n4 n5 n6) net=10.77.0
shift 2
export SLURM_CONF=$folder/slurm.conf PATH=$PATH:/usr/sbin

# A process id may have been reused since its file was written.
ours() { grep -qaF "$folder" "/proc/$1/cmdline" 2>/dev/null; }

# Sends a daemon each signal in turn until it has gone.
end() {
    pid=$(cat "$folder/$1.pid" 2>/dev/null) || return 0
    for signal in "${@:2}"; do
        ours "$pid" && kill -s "$signal" "$pid" 2>/dev/null || return 0
        for _ in $(seq 100); do
            ours "$pid" || return 0
            sleep 0.1
        done
    done
}

cut() {
    end "$1" KILL # all processes of a node die with its first
    ip link delete "$1" 2>/dev/null || true
}

# The first process of a node.
node() {
    hostname "$1"
    ip link set lo up
    until ip link set eth0 up 2>/dev/null; do sleep 0.02; done
    ip address add "$net.1${1#n}/24" dev eth0
    mount --bind "$folder/hosts" /etc/hosts
    mount -t tmpfs none /dev/shm
    while read -r path; do
        mkdir -p "$folder/$1$path" && mount --bind "$path" "$folder/$1$path"
    done <"$folder/shared"
    mount --rbind "$folder/$1/tmp" /tmp
    slurmd -D -b -f "$SLURM_CONF" &
    wait
}

boot() {
    mkdir -p "$folder/$1/spool" && mkdir -p -m 1777 "$folder/$1/tmp"
    setsid unshare --net --uts --ipc --mount --pid --fork --kill-child --mount-proc \
        "$(realpath "$0")" node "$folder" "$1" </dev/null >>"$folder/$1/console" 2>&1 &
    echo $! >"$folder/$1.pid"
    while [ "$(readlink /proc/$!/ns/net)" = "$(readlink /proc/$$/ns/net)" ]; do sleep 0.01; done
    ip link add "$1" type veth peer name eth0 address "02:00:00:00:00:1${1#n}" netns $!
    ip link set "$1" master cluster up
}

stop() {
    end slurmctld TERM KILL
    for each in "${nodes[@]}"; do cut "$each"; done
    end munged TERM KILL
}

start() {
    if [ "$(ip -o link | wc -l)" -ne 1 ]; then
        echo "test-cluster.sh: run it inside .ci/on-loopback" >&2
        exit 2
    fi
    ip link add cluster address 02:00:00:00:00:01 type bridge
    ip address add "$net.1/24" dev cluster
    ip link set cluster up
    mkdir -p "$folder/state"
    realpath "$folder" "$@" | sort | { grep '^/tmp/' || true; } >"$folder/shared"
    host=$(hostname -s)
    printf '127.0.0.1 localhost\n%s %s\n' "$net.1" "$host" >"$folder/hosts"
    for each in "${nodes[@]}"; do echo "$net.1${each#n} $each"; done >>"$folder/hosts"
    (umask 077 && head -c 128 /dev/urandom >"$folder/munge.key")
    cat >"$SLURM_CONF" <<CONF
ClusterName=viro-test
# As on a real cluster, job numbers do not come again: MPI libraries name shared memory for them.
FirstJobId=$(($(date +%s) % 600000 * 100 + 1))
SlurmctldHost=$host($net.1)
SlurmUser=$(id -un)
# A requeued job waits until its old credential has expired.
AuthInfo=socket=$folder/munge.socket,cred_expire=5
StateSaveLocation=$folder/state
SlurmdSpoolDir=$folder/%n/spool
SlurmctldPidFile=$folder/slurmctld.pid
SlurmdPidFile=$folder/%n/slurmd.pid
SlurmctldLogFile=$folder/slurmctld.log
SlurmdLogFile=$folder/%n/slurmd.log
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
JobAcctGatherType=jobacct_gather/linux
JobAcctGatherParams=OverMemoryKill
MpiDefault=none
MailProg=/bin/true
MessageTimeout=5
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
PreemptType=preempt/partition_prio
PreemptMode=REQUEUE
SchedulerParameters=sched_interval=1,batch_sched_delay=0
SlurmdParameters=config_overrides
DefMemPerCPU=1000
NodeName=n[1-6] NodeAddr=$net.[11-16] CPUs=2 RealMemory=4000
PartitionName=test Nodes=n[1-2] Default=YES
PartitionName=ward1 Nodes=n[3-4]
PartitionName=ward2 Nodes=n[5-6]
PartitionName=urgent Nodes=ALL PriorityTier=2
CONF
    munged --force --key-file="$folder/munge.key" --socket="$folder/munge.socket" \
        --pid-file="$folder/munged.pid" --log-file="$folder/munged.log" \
        --seed-file="$folder/munged.seed"
    slurmctld -c -f "$SLURM_CONF"
    for each in "${nodes[@]}"; do boot "$each"; done
    for _ in $(seq 60); do
        [ "$(sinfo -h -p urgent -o %t 2>/dev/null)" = idle ] && return
        sleep 0.5
    done
    tail "$folder"/*.log "$folder"/*/console >&2
    stop
    exit 1
}

case $action in
    start | stop | cut | node) "$action" "$@" ;;
    boot)
        # Slurm compares the boot with the node's last answer in whole seconds. Without the two
        # pauses it can miss this reboot, or see a second one and leave the node down.
        sleep 2
        boot "$1"
        # Slurm now sees that the node has rebooted, requeues its jobs, and waits for a person.
        for _ in $(seq 60); do
            [[ $(sinfo -h -p urgent -n "$1" -o %E) = *rebooted* ]] && break
            sleep 0.3
        done
        sleep 2
        scontrol update nodename="$1" state=resume
        ;;
    *) usage ;;
esac
