# PCRs, hashes and random numbers.
tpm2 pcrreset 16
tpm2 pcrextend 16:sha1=f1d2d2f924e986ac86fdf7b36c94bcdf32beec15,sha256=b5bb9d8014a0f9b1d61e21e796d78dccdf1352f23cd32812f4850b878ae4944c
seq 3000 > long
echo short > short
tpm2 pcrevent 16 long | grep -v sha512
quiet tpm2 pcrevent 16 short
tpm2 pcrread sha1:16,17+sha256:16,17,18,19,20,21,22,23+sha384:16
refused tpm2 pcrreset 7
refused tpm2 pcrevent 17 short
for hash in sha1 sha256 sha384 sha512; do
  test "$(tpm2 hash -g $hash --hex long)" = "$(${hash}sum < long | cut -d' ' -f1)"
done
tpm2 hash --hex short
test "$(tpm2 getrandom --hex 32)" != "$(tpm2 getrandom --hex 32)"
tpm2 stirrandom short
tpm2 selftest --fulltest
tpm2 geteccparameters ecc384 -o curve
quiet tpm2 readclock
for list in algorithms commands properties-fixed properties-variable ecc-curves pcrs handles-permanent; do quiet tpm2 getcap $list; done
tpm2 testparms rsa2048:rsassa-sha256:null
