#!/bin/sh
# Workloads for Debian's own programs. It prints what workloads.sh does.
# Usage: sh run.sh NAME...
busybox awk 'BEGIN { s = 1; for (i = 0; i < 70000; i++) { s = (s * 16807) % 2147483647; printf "%d line %x of text\n", s, i } }' > text

for name; do
  echo "@@start $name"
  case $name in
    python) python3 sample.py ;;
    gcc) gcc -O2 -o sample sample.c && ./sample ;;
    xz) xz -6 -T1 < text | tee text.xz && xz -d < text.xz ;;
    kbuild) make -s -C /usr/src/linux-headers-*-amd64 M="$PWD" divide.o && nm divide.o | grep -c 't set_by$' ;;
    node) node sample.js ;;
    sqlite) python3 -c 'import sqlite3
database = sqlite3.connect(":memory:")
database.executescript(open("sample.sql").read())
print(database.execute("SELECT * FROM result").fetchall())' ;;
  esac > out
  echo "@@end $name $(md5sum < out | cut -c1-8)"
done
