# NV indices, persistent keys, the hierarchies' passwords, the lockout, and clearing.
seq 400 > data
quiet tpm2 nvdefine 1 -s 2048 -p word -a 'authread|authwrite|ownerread|writedefine|read_stclear'
refused tpm2 nvdefine 1 -s 8
refused tpm2 nvread 1 -C o -s 1
refused tpm2 nvwrite 1 -C o -i data
tpm2 nvwrite 1 -P word -i data
tpm2 nvread 1 -P word -s "$(wc -c < data)" | cmp - data
tpm2 nvwritelock 1 -P word
refused tpm2 nvwrite 1 -P word -i data
tpm2 nvreadlock 1 -C o
refused tpm2 nvread 1 -C o -s 1
for type in counter:2 bits:3 extend:4; do quiet tpm2 nvdefine ${type#*:} -a "ownerread|ownerwrite|nt=${type%:*}"; done
tpm2 nvincrement 2 -C o
tpm2 nvincrement 2 -C o
tpm2 nvsetbits 3 -C o -i 0x8001
echo more | tpm2 nvextend 4 -C o -i -
refused tpm2 nvincrement 3 -C o
tpm2 nvundefine 2
quiet tpm2 nvdefine 2 -a 'ownerread|ownerwrite|nt=counter'
tpm2 nvincrement 2 -C o
for index in 2 3 4; do tpm2 nvread $index -C o -o value 2> /dev/null && hex value; done
tpm2 nvreadpublic

tpm2 changeauth -c o owner
refused tpm2 createprimary -G ecc
quiet tpm2 createprimary -G ecc -P owner -c parent -o before
quiet tpm2 createprimary -G ecc -C e -o endorsement
tpm2 evictcontrol -P owner -c parent 0x81000002
refused tpm2 evictcontrol -P owner -c parent 0x81000002
tpm2 getcap handles-persistent
quiet tpm2 create -C 0x81000002 -i value -p right -c sealed
tpm2 dictionarylockout -s -n 2 -t 1000 -l 1000
tpm2 dictionarylockout -c
refused tpm2 unseal -c sealed -p wrong
refused tpm2 unseal -c sealed -p wrong
refused tpm2 unseal -c sealed -p right
tpm2 dictionarylockout -c
quiet tpm2 unseal -c sealed -p right

tpm2 changeauth -c l lockout
tpm2 clear -c l lockout
tpm2 getcap handles-persistent
tpm2 getcap handles-nv-index
refused tpm2 readpublic -c parent
quiet tpm2 createprimary -G ecc -o after
if cmp -s before after; then exit 1; fi
quiet tpm2 createprimary -G ecc -C e -o after
cmp endorsement after
