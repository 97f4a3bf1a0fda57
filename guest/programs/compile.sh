#!/bin/busybox sh
# The /init of the machine that compiles the programs. It prints what it made as a tar archive in base64.
set -e
trap 'echo "@@status $?"; busybox sleep 1000' EXIT
busybox mount -t proc proc /proc
busybox dmesg -n 1
busybox mkdir /out
for program in boot agent; do
  /usr/bin/tcc -Wall -Werror -nostdinc -nostdlib -static -o /out/$program /$program.c
done
busybox --list-full > /out/applets
busybox tar -cf /out.tar -C /out .
busybox gzip /out.tar
echo "@@archive"
busybox base64 /out.tar.gz
