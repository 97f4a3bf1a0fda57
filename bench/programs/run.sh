#!/bin/sh
# Three workloads for Debian's own programs. It prints what workloads.sh does.
# Usage: sh run.sh NAME...
busybox awk 'BEGIN { s = 1; for (i = 0; i < 70000; i++) { s = (s * 16807) % 2147483647; printf "%d line %x of text\n", s, i } }' > text

for name; do
  echo "@@start $name"
  case $name in
    python) python3 sample.py ;;
    gcc) gcc -O2 -o sample sample.c && ./sample ;;
    xz) xz -6 -T1 < text | tee text.xz && xz -d < text.xz ;;
  esac > out
  echo "@@end $name $(md5sum < out | cut -c1-8)"
done
