// The fixed addresses that the ACPI tables announce, and at which the devices answer.

export const SLEEP_CONTROL_PORT = 0x400;
export const SLEEP_STATUS_PORT = 0x401;
/** The sleep type that `_S5` names. */
export const SLEEP_TYPE_OFF = 5;
export const RESET_PORT = 0x433;
export const RESET_VALUE = 1;

export const LOCAL_APIC_ADDRESS = 0xfee0_0000;
export const IO_APIC_ADDRESS = 0xfec0_0000;

export const RTC_CENTURY_REGISTER = 0x32;
