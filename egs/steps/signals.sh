# shellcheck shell=bash
# A script that is told to end stops what it started. Bash puts off a trap on TERM until the running
# command is over, but runs the one on EXIT at once. A script's own EXIT trap must call stop_jobs.

# Each process's id, and its parent's. A small container may have no ps.
process_table() {
  ps -A -o pid= -o ppid= 2>/dev/null || sed 's/ (.*) . / /' /proc/[0-9]*/stat 2>/dev/null || true
}

# with_descendants PID...: those processes, their children, and so on.
with_descendants() {
  process_table | awk -v roots="$*" '
    { children[$2] = children[$2] " " $1 }
    function visit(pids,    list, count, i) {
      count = split(pids, list, " ")
      for (i = 1; i <= count; i++) { print list[i]; visit(children[list[i]]) }
    }
    END { visit(roots) }'
}

# stop_jobs: sends TERM to all that runs below this shell, since Kaldi's runners do not pass it on.
# Then it gives them up to ten seconds to clear up, as run_slurm.sh must.
# shellcheck disable=SC2086
stop_jobs() {
  local children frozen all tries
  children=$(jobs -pr)
  [ -n "$children" ] || return 0
  trap '' TERM HUP
  frozen=$(with_descendants $children)
  kill -STOP $frozen 2>/dev/null || true # so that none starts another job meanwhile
  all=$(with_descendants $children)
  kill -TERM $all 2>/dev/null || true
  kill -CONT $frozen $all 2>/dev/null || true
  for ((tries = 0; tries < 100; tries++)); do
    kill -0 $children 2>/dev/null || return 0
    sleep 0.1
  done
}
trap stop_jobs EXIT
