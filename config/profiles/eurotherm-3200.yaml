description: Eurotherm 3200 or 2400 temperature controller
sources:
  - Eurotherm 2000 series communications handbook HA026230
  - Eurotherm 3200 manual HA028651, p. 81
  - github.com/thaeber/eurothermlib and SweepMe/instrument-drivers
notes:
  - Untried on hardware.
  - Values use the float area (0x8000 + 2 x address), so the display's decimal places do not scale them.
  - Drive one of setpoint, remote_setpoint and manual_output. The first write selects its mode.
  - setpoint is kept in EEPROM. Use remote_setpoint for ramps and loops.
  - >-
    remote_setpoint is written again at every read, because the 3200 is said to return to its local
    set-point after about 5 s without one. That is unconfirmed and does not count as a watchdog.
    Keep the local set-point at a safe value.

settings:
  display_unit: {default: degC, choices: [degC, degF, K], description: As chosen on the panel}
  resolution: {default: 0.1, description: The display's last digit}
  remote_address:
    description: Of the remote set-point. 26 on the 3200; sources give 26 or 485 for the 2400
    default: 26
    choices: {26: {register: holding 0x8034}, 485: {register: holding 0x83CA}}

device:
  driver: modbus
  baud: 9600
  eeprom:
    registers: [holding 2, "holding 24:25", "holding 0x8004:0x8005", "holding 0x8030:0x8033"]
    write_cycles: 100000
  never_write: [holding 199, "holding 0x818E:0x818F"]  # instrument mode: can erase the calibration

points:
  temperature:
    register: holding 0x8002
    type: f32
    unit: $display_unit
    read_only: true
    flags: {register: holding 75, bit: 5, means: open sensor}
  setpoint:
    register: holding 0x8004
    type: f32
    unit: $display_unit
    resolution: $resolution
    needs: [{register: holding 276, value: 0}, {register: holding 273, value: 0}]
  remote_setpoint:
    register: $remote_address.register
    type: f32
    unit: $display_unit
    resolution: $resolution
    refresh: true
    needs: [{register: holding 276, value: 1}, {register: holding 273, value: 0}]
  manual_output:
    register: holding 0x8006
    type: f32
    unit: "%"
    resolution: 0.1
    accepts: [-100, 100]
    needs: {register: holding 273, value: 1}
  working_setpoint: {register: holding 0x800A, type: f32, unit: $display_unit, read_only: true}
  working_output: {register: holding 0x8008, type: f32, unit: "%", read_only: true}
  alarm_1: {register: holding 75, bit: 0, read_only: true}
  alarm_2: {register: holding 75, bit: 1, read_only: true}
  alarm_3: {register: holding 75, bit: 2, read_only: true}
  alarm_4: {register: holding 75, bit: 3, read_only: true}
  loop_break: {register: holding 75, bit: 6, read_only: true}
  heater_fault: {register: holding 75, bit: 7, read_only: true}
  remote_failed: {register: holding 75, bit: 14, read_only: true}
