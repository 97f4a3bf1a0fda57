#!/bin/sh
# Three workloads for the vector instructions. It prints what workloads.sh does.
# Usage: sh vectors.sh ROOT NAME...
run="sh run $1"
shift
seq 3000000 > plain

for name; do
  echo "@@start $name"
  case $name in
    # The numbers are small and whole, so the order in which a library adds them makes no difference.
    matrix) $run python3 -c '
import numpy
a = (numpy.arange(768 * 768) * 7919 % 61 - 30).reshape(768, 768).astype("float64")
for _ in range(6): a = (a @ a) % 61 - 30
print(a.sum(axis=0).tolist())' ;;
    video) $run ffmpeg -v error -nostdin -f lavfi -i testsrc2=640x360:d=4 -threads 1 -c:v libx264 -preset fast \
      -x264-params cpu-independent=1 -f framemd5 - | grep -v '^#' ;;
    # CMS is the one command of OpenSSL that encrypts with GCM. Its key is random, so the text is decrypted again.
    aes-gcm) for turn in 1 2 3; do
      $run openssl cms -encrypt -binary -aes-128-gcm -secretkeyid 01 -secretkey 000102030405060708090a0b0c0d0e0f -outform der -in plain |
        $run openssl cms -decrypt -binary -secretkeyid 01 -secretkey 000102030405060708090a0b0c0d0e0f -inform der | cmp - plain && echo $turn
    done ;;
  esac > out
  echo "@@end $name $(md5sum < out | cut -c1-8)"
done
