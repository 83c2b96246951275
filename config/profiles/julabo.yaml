description: Julabo circulator of the CF, FL, HL or SL family (RS-232 or RS-485)
sources:
  - CF31 operating manual, pp. 62 and 72-77, and github.com/tiagocoutinho/julabo
  - FL601, SL-26 and F38-ME operating manuals
  - github.com/ISISComputingGroup/EPICS-julabo
notes:
  - Untried on hardware.
  - Choose remote mode on the panel, or it refuses every command.
  - It has no watchdog that can be relied on, so the bath runs on if the computer fails.
  - "On RS-485, give the device its address, like prefix: A032_. For older models add lower_case: true."
  - After a power cut it stays stopped until its set point and 'run' are written again.

settings:
  unit:
    default: degC
    description: the unit chosen on the panel
    choices: [degC, degF]
  readings:
    default: usual
    description: some models swap the heating power and the external sensor
    choices:
      usual: {power: IN_PV_01, external: IN_PV_02}
      swapped: {power: IN_PV_02, external: IN_PV_01}
  decimals:
    default: 1
    description: of the set point; some models take 2 (unconfirmed)
  write_cycles:
    default: null
    description: set points seem to be kept in RAM (unconfirmed); else, how many changes they survive

device:
  driver: visa
  baud: 4800
  data_bits: 7
  parity: even
  flow_control: rts-cts
  command_end: CR
  reply_end: LF
  pause_after_command: 250 ms
  pause_after_reply: 10 ms
  identify: STATUS
  identity: ["03 REMOTE START", "0? *", "-?? *"]
  status:
    query: STATUS
    healthy: ["03 REMOTE START", "0? *"]
    faulty: "-?? *"
    refused: ["-08 INVALID COMMAND", "-08 *", "-09 *", "-10 *", "-11 *", "00 *", "01 *"]
    remedy: choose remote mode on its panel, and keep within the limits set there

points:
  bath: {query: IN_PV_00, unit: $unit, decimals: 2, missing: "---*", bad_status: "-05 *"}
  external:
    {query: $readings.external, unit: $unit, decimals: 2, missing: "---*", bad_status: "-15 *"}
  safety: {query: IN_PV_03, unit: $unit, missing: "---*"}
  power: {query: $readings.power, unit: "%"}
  status: {query: STATUS, reply: "{value} *", decimals: 0}
  setpoint:
    query: IN_SP_00
    command: "OUT_SP_00 {value}"
    unit: $unit
    decimals: $decimals
    write_cycles: $write_cycles
  run: {query: IN_MODE_05, command: "OUT_MODE_05 {value}", switch: true}
  external_control: {query: IN_MODE_04, command: "OUT_MODE_04 {value}", switch: true}
