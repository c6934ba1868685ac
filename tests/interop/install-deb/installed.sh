#!/usr/bin/env bash
# usage: installed.sh PACKAGE FOLDER, as root in namespaces of its own
# Installs the package on overlays that are kept in memory at FOLDER, so that the host is left as it is.
set -euxo pipefail
package=$1 layers=$2
[ $$ = 1 ]
export PATH=/usr/sbin:/usr/bin:/sbin:/bin
ip link set lo up
mount -t tmpfs tmpfs "$layers"
# Hides the host's systemd, if it has one, from the package's scripts.
mount -t tmpfs tmpfs /run
for folder in etc usr var; do
    mkdir "$layers/$folder" "$layers/$folder.work"
    mount -t overlay overlay -o "lowerdir=/$folder,upperdir=$layers/$folder,workdir=$layers/$folder.work" "/$folder"
done
dpkg --force-unsafe-io --no-triggers --path-include='/usr/share/*' --install "$package"

unit=/lib/systemd/system/mbcast.service
[ -z "$(systemd-analyze verify $unit 2>&1)" ]
systemd-analyze security --offline=true --threshold=15 $unit | tail -n 1
man mbcast-client-sds | grep 'mbcast client sds --'
bash -c '. /usr/share/bash-completion/completions/mbcast; complete -p mbcast'

as_mbcast=(setpriv --reuid mbcast --regid mbcast --clear-groups --no-new-privs --bounding-set -all)
traced=(strace --follow-forks --summary-only --summary-columns name --output-append-mode --output /run/mbcast/calls)
install -d -o mbcast /run/mbcast
cd /run/mbcast
export TMPDIR=$PWD MBCAST_CONFIG=/etc/mbcast/mbcast.toml

# The unit's own command, as its user.
read -ra serve < <(sed -n 's/^ExecStart=//p' $unit)
"${as_mbcast[@]}" "${traced[@]}" "${serve[@]}" >serve.out &
tracer=$!
timeout 60 sh -c 'until grep -qx ready serve.out; do sleep 0.1; done'
"${as_mbcast[@]}" mbcast check
"${as_mbcast[@]}" mbcast user add sip:unit7@example.org
kill "$(ps -o pid= --ppid $tracer | tr -d ' ')"
wait $tracer

head -c 100000 /dev/urandom >plan.bin
"${as_mbcast[@]}" "${traced[@]}" mbcast demo --clients 2 --file plan.bin --out copies
cmp plan.bin copies/client2/plan.bin

# No systemd runs here to enforce the unit's filter, so it is compared with the calls that were made.
expand() {
    for name in "$@"; do
        # shellcheck disable=SC2046
        case $name in
        @*) expand $(systemd-analyze syscall-filter "$name" | awk 'NR > 1 && $1 != "#" { print $1 }') ;;
        *) echo "$name" ;;
        esac
    done
}
set +x
declare -A allowed
while read -r rule; do
    # shellcheck disable=SC2086
    for call in $(expand ${rule#\~}); do
        if [[ $rule == \~* ]]; then unset "allowed[$call]"; else allowed[$call]=yes; fi
    done
done < <(sed -n 's/^SystemCallFilter=//p' $unit)
awk '/^[a-z]/ && $1 != "syscall" && $1 != "total" { print $1 }' calls | sort -u >made
grep -qx io_uring_setup made
[ -z "${allowed[setuid]:-}" ]
# The audit log tries to give its files to the data folder's owner, which matters only to root, and ignores a refusal.
allowed[fchown]=harmless
while read -r call; do
    [ -n "${allowed[$call]:-}" ] || { echo "the unit forbids $call" && exit 1; }
done <made
set -x

dpkg --no-triggers --purge mbcast
[ ! -e /usr/bin/mbcast ]
[ ! -e /etc/mbcast ]
[ -f /var/lib/mbcast/state.db ]
