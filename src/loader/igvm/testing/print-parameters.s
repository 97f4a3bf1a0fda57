# A position-independent guest that reports where it runs, prints its parameters in hexadecimal, and powers off.
# Its region holds this code, then a page with the GDT and the stack, then the parameter area.
.intel_syntax noprefix
.set PARAMETERS, 10
.set SLOT_SIZE, 1024

start:
    lea rbx, [rip + start]
    lea rsp, [rbx + 0x1f00]
    mov eax, 0x18               # This faults unless GDTR has followed the region.
    mov ds, eax
    mov [rsp], rbx
    mov rax, cr3
    mov [rsp + 8], rax
    mov rax, [rax]              # This faults unless the page tables map their new place.
    sgdt [rsp + 14 + 8]
    mov rsi, rsp
    mov ecx, 32
    call print_line

    lea rsi, [rbx + 0x2000]
    mov ebp, PARAMETERS
1:  mov ecx, SLOT_SIZE
    call print_line
    dec ebp
    jnz 1b

    mov dx, 0x400
    mov al, 0x34
    out dx, al
2:  hlt
    jmp 2b

# Prints ECX bytes from RSI.
print_line:
    mov dx, 0x3f8
1:  mov al, [rsi]
    shr al, 4
    call print_digit
    lodsb
    call print_digit
    loop 1b
    mov al, '\n'
    out dx, al
    ret

print_digit:
    and eax, 15
    lea rdi, [rip + digits]
    mov al, [rdi + rax]
    out dx, al
    ret

digits:
    .ascii "0123456789abcdef"
