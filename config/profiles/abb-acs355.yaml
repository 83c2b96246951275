description: ABB ACS355 or ACS550 drive
sources:
  - ABB ACS355 manual p. 313, ACS550 manual p. 151, ACH550 manual pp. 154-165
  - github.com/nobrega8/mbmap-library, maps/abb/acs355
notes:
  - Untried on hardware.
  - On the keypad set 9802 = 1, 5305 = 0, 1001 = 10 and 1103 = 8, cycle the power, and choose REMOTE.
  - reference is in per cent of parameter 1105. Negative values reverse the motor.
  - run reads back the command. Use operating and tripped in interlocks.
  - The watchdog trips the drive with fault 28. A power cycle disarms it, so it is checked while running.

settings:
  stop_bits: {default: 1, choices: [1, 2], description: The ACS550 manual gives 2}
  watchdog: {default: 10 s, description: 0 s leaves the drive's own setting}
  reset_faults:
    description: Whether switching run on first resets a trip, whatever caused it
    default: never
    choices:
      never: {word: 0x0406}
      at start: {word: 0x0486}

device:
  driver: modbus
  baud: 9600
  stop_bits: $stop_bits
  max_gap: 1
  never_write: holding 1606  # saves every parameter to EEPROM
  watchdog:
    timeout: $watchdog
    register: holding 3018
    tick: 0.1 s
    arm: {register: holding 3017, value: 1}
    disarm: {ensure: {register: holding 3017, value: 0}}

points:
  run:
    register: holding 0
    bit: 0
    on: 0x047F
    off: 0x047E
    before_on:
      - write: {register: holding 0, value: $reset_faults.word}
      - wait: 0.15 s
    after_watchdog: 0
    flags: &remote {register: holding 3, bit: 9, healthy: 1, means: not available}
    expect:
      - {register: holding 5304, value: 0, remedy: set parameter 5305 to 0 on the keypad}
      - {register: holding 1000, value: 10, remedy: set parameter 1001 to 10 on the keypad}
  reference:
    register: holding 1
    type: s16
    scale: 0.005
    unit: "%"
    accepts: [-100, 100]
    after_watchdog: 0
    flags: *remote
    expect: {register: holding 1102, value: 8, remedy: set parameter 1103 to 8 on the keypad}
  speed: {register: holding 101, type: s16, unit: 1/min, read_only: true}
  frequency: {register: holding 102, type: s16, scale: 0.1, unit: Hz, read_only: true}
  current: {register: holding 103, type: u16, scale: 0.1, unit: A, read_only: true}
  power: {register: holding 105, type: s16, scale: 0.1, unit: kW, read_only: true}
  last_fault: {register: holding 400, type: u16, read_only: true}
  ready: {register: holding 3, bit: 1, read_only: true}
  operating: {register: holding 3, bit: 2, read_only: true}
  tripped: {register: holding 3, bit: 3, read_only: true}
  alarm: {register: holding 3, bit: 7, read_only: true}
  at_reference: {register: holding 3, bit: 8, read_only: true}
