# Keys of each type, with OpenSSL on the other side.
seq 1000 > message
echo 'sixteen bytes..' > block
quiet tpm2 createprimary -c parent -o first
quiet tpm2 createprimary -c parent -o second
cmp first second
key() { quiet tpm2 create -C parent -u public -r private -c key "$@"; }
signs() {
  tpm2 sign -c key -g $1 -s $2 -f plain -o signature message
  openssl dgst -$1 -verify key.pem -signature signature $3 message
  tpm2 sign -c key -g $1 -s $2 -o signature message
  tpm2 verifysignature -c key -g $1 -m message -s signature
  refused tpm2 verifysignature -c key -g $1 -m block -s signature
}

key -G rsa2048
quiet tpm2 readpublic -c key -f pem -o key.pem
signs sha256 rsassa
signs sha384 rsapss "-sigopt rsa_padding_mode:pss"
openssl pkeyutl -encrypt -pubin -inkey key.pem -pkeyopt rsa_padding_mode:oaep -pkeyopt rsa_oaep_md:sha256 -in block -out encrypted
tpm2 rsadecrypt -c key -s oaep encrypted
tpm2 rsaencrypt -c key -o encrypted block
tpm2 rsadecrypt -c key encrypted
refused tpm2 rsadecrypt -c parent encrypted

for curve in 256 384 521; do
  key -G ecc$curve
  quiet tpm2 readpublic -c key -f pem -o key.pem
  signs sha256 ecdsa
done
tpm2 ecdhkeygen -c key -u point -o first
tpm2 ecdhzgen -c key -u point -o second
cmp first second

quiet tpm2 import -C parent -G hmac -i block -u public -r private
quiet tpm2 load -C parent -u public -r private -c key
tpm2 hmac -c key --hex message
tpm2 hmac -c key --hex block
quiet tpm2 loadexternal -G aes -r block -c key
for mode in cfb cbc ctr; do
  tpm2 encryptdecrypt -c key -G $mode -t block:next -o encrypted block
  hex encrypted
  hex next
  tpm2 encryptdecrypt -d -c key -G $mode -t block encrypted
done

openssl genrsa -out own.pem 2048 2> /dev/null
quiet tpm2 import -C parent -G rsa -i own.pem -u public -r private
quiet tpm2 load -C parent -u public -r private -c key
tpm2 sign -c key -f plain -o signature message
openssl dgst -sha256 -sign own.pem message | cmp - signature
refused tpm2 create -C parent -G ecc -a 'fixedtpm|sensitivedataorigin|sign'
refused tpm2 create -C key -G ecc
