# For the mshv guest's shell. The child's console is on two pipes, and each line that it prints is passed on at once.

cr=$(printf '\r')

# Prints the child's lines, up to the first that equals the argument.
child_lines() {
  while IFS= read -r line <&4; do
    line=${line%"$cr"}
    line=${line##*"$cr"}
    echo "$line"
    [ "$line" != "$1" ] || return 0
  done
  return 1
}

# Arguments go to QEMU. The child loses what is typed before its shell runs, so it is asked until it answers.
start_child() {
  mkfifo to-child from-child
  run-child "$@" < to-child > from-child 2>&1 &
  exec 3> to-child 4< from-child
  while sleep 0.5; do echo "echo @@ready"; done >&3 &
  child_lines @@ready && kill $!
}

in_child() {
  echo "$1; echo @@ended" >&3
  child_lines @@ended
}

copy_to_child() {
  { echo "cat > $1 << 'END-OF-COPY'"; cat "$1"; echo END-OF-COPY; } >&3
  in_child true
}
