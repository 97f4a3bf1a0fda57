# The digest of every assertion, and policies that someone else approves.
echo precious > secret
head -c 32 /dev/zero > digest
quiet tpm2 nvdefine 1 -s 34 -a 'ownerread|ownerwrite'
printf '\0\13' | cat - digest | tpm2 nvwrite 1 -C o -i -
each() {
  tpm2 startauthsession -S session
  tool=$1
  shift
  tpm2 $tool -S session -L policy "$@" > /dev/null
  hex policy
  tpm2 flushcontext session
}
each policypassword
each policylocality three
each policynvwritten s
each policynamehash -n digest
each policytemplate --template-hash digest
each policycountertimer --ult clock=60000
each policynv -C o -i secret --offset 2 1 neq
each policyauthorizenv -C o 1
each policyor sha256:digest,policy
each policyduplicationselect -n digest -N digest

quiet tpm2 createprimary -G ecc -c parent
openssl ecparam -name prime256v1 -genkey -noout -out authority.pem
openssl ec -in authority.pem -pubout -out authority.public 2> /dev/null
quiet tpm2 loadexternal -C o -G ecc -u authority.public -c authority -n authority.name
quiet each policyauthorize -n authority.name
quiet tpm2 create -C parent -i secret -L policy -u public -r private -c sealed
quiet each policypcr -l sha256:17
openssl dgst -sha256 -sign authority.pem -out signature policy
tpm2 verifysignature -c authority -g sha256 -m policy -s signature -f ecdsa -t ticket
tpm2 startauthsession -S session --policy-session
refused tpm2 policyauthorize -S session -i policy -n authority.name -t ticket
quiet tpm2 policypcr -S session -l sha256:17
quiet tpm2 policyauthorize -S session -i policy -n authority.name -t ticket
tpm2 unseal -c sealed -p session:session
refused tpm2 policynv -S session -C o -i secret --offset 2 1 eq
refused tpm2 policycountertimer -S session --ugt clock=99999999999
refused tpm2 policyor -S session sha256:policy,policy

printf '\0\0\0\0' | openssl dgst -sha256 -sign authority.pem -out signature
quiet tpm2 policysigned -S session -g sha256 -s signature -f ecdsa -c authority
refused tpm2 policysigned -S session -g sha256 -s signature -f ecdsa -c authority -q 01
tpm2 policyrestart -S session
tpm2 policysecret -S session -c o -t -500 -x --ticket ticket --timeout timeout
tpm2 policyrestart -S session
printf '\100\0\0\1' > owner.name
tpm2 policyticket -S session -n owner.name --ticket ticket --timeout timeout
refused tpm2 policyticket -S session -n authority.name --ticket ticket --timeout timeout
tpm2 flushcontext session
tpm2 nvundefine 1
