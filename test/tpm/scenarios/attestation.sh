# The endorsement key, credentials, quotes, certification, auditing and duplication.
echo challenge > secret
for type in rsa ecc; do
  tpm2 createek -G $type -c ek -u ek.public
  quiet tpm2 createak -C ek -G $type -c ak -u ak.pem -f pem -n ak.name
  quiet tpm2 makecredential -T none -u ek.public -s secret -n "$(hex ak.name)" -o credential
  tpm2 startauthsession -S session --policy-session
  tpm2 policysecret -S session -c e
  tpm2 activatecredential -c ak -C ek -P session:session -i credential -o answer
  tpm2 flushcontext session
  quiet tpm2 quote -c ak -l sha256:17,23+sha1:17 -q 0123 -m quote -s signature -o pcrs
  quiet tpm2 checkquote -u ak.pem -m quote -s signature -f pcrs -q 0123
  tpm2 print -t TPMS_ATTEST quote | sed -n '/^attested/,$p'
done
signed() { openssl dgst -sha256 -verify ak.pem -signature signature statement; }
quiet tpm2 createprimary -G ecc -c parent -d hash -t ticket
tpm2 certify -c parent -C ak -g sha256 -f plain -o statement -s signature
signed
tpm2 certifycreation -c parent -C ak -d hash -t ticket -g sha256 -f plain --attestation statement -o signature
signed
quiet tpm2 gettime -c ak -f plain --attestation statement -o signature
signed
refused tpm2 sign -c ak -o signature statement
tpm2 startauthsession -S audit --audit-session
tpm2 changeauth -c o -p session:audit ""
tpm2 getsessionauditdigest -c ak -S audit -f plain -m statement -s signature
signed
tail -c 32 statement > digest
hex digest
tpm2 flushcontext audit

tpm2 startauthsession -S session
tpm2 policycommandcode -S session -L policy TPM2_CC_Duplicate
tpm2 flushcontext session
quiet tpm2 create -C parent -i secret -L policy -a userwithauth -u public -r private -c movable
quiet tpm2 createprimary -C e -G ecc384 -c other
tpm2 startauthsession -S session --policy-session
quiet tpm2 policycommandcode -S session TPM2_CC_Duplicate
tpm2 duplicate -C other -c movable -G aes -p session:session -o inner -r duplicate -s seed
tpm2 flushcontext session
refused tpm2 duplicate -C other -c movable -G null -r duplicate2 -s seed2
quiet tpm2 import -C other -G aes -k inner -u public -i duplicate -s seed -r private
quiet tpm2 load -C other -u public -r private -c moved
tpm2 unseal -c moved
