# Sealing to PCRs and to a password, through salted, bound and encrypting sessions.
echo precious > secret
tpm2 pcrreset 16
quiet tpm2 createprimary -G ecc -c parent
tpm2 startauthsession -S trial
quiet tpm2 policypcr -S trial -l sha256:16
tpm2 policyauthvalue -S trial -L policy
tpm2 flushcontext trial
tpm2 startauthsession -S salted --hmac-session -c parent
quiet tpm2 create -C parent -P session:salted -i secret -L policy -a 'fixedtpm|fixedparent' -p pin -u public -r private
quiet tpm2 load -C parent -u public -r private -c sealed
satisfy() {
  tpm2 startauthsession -S session --policy-session "$@"
  quiet tpm2 policypcr -S session -l sha256:16
  quiet tpm2 policyauthvalue -S session
}
satisfy
tpm2 unseal -c sealed -p session:session+pin -S salted
tpm2 flushcontext session
satisfy -c parent
refused tpm2 unseal -c sealed -p session:session+wrong
tpm2 unseal -c sealed -p session:session+pin
tpm2 flushcontext session
refused tpm2 unseal -c sealed -p pin
satisfy
quiet tpm2 pcrevent 15 secret
refused tpm2 unseal -c sealed -p session:session+pin
tpm2 flushcontext session
quiet tpm2 pcrevent 16 secret
satisfy
refused tpm2 unseal -c sealed -p session:session+pin
tpm2 flushcontext session

quiet tpm2 create -C parent -i secret -p first -u public -r private -c sealed
tpm2 startauthsession -S bound --hmac-session --bind-context sealed --bind-auth first
tpm2 sessionconfig bound --enable-encrypt
tpm2 unseal -c sealed -p session:bound+first
tpm2 changeauth -c sealed -C parent -p first -r changed second
quiet tpm2 load -C parent -u public -r changed -c sealed
tpm2 unseal -c sealed -p second
quiet tpm2 createprimary -C e -G ecc -c other
refused tpm2 load -C other -u public -r private -c sealed
tpm2 flushcontext bound
tpm2 flushcontext salted
