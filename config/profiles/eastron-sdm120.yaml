description: Eastron SDM120 single-phase power meter
sources:
  - github.com/volkszaehler/mbmd, meters/rs485/sdm.go
  - github.com/reaper7/SDM_Energy_Meter and gianfrdp/SDM120C
notes:
  - Untried on hardware.

settings:
  parity: {default: none, choices: [none, even, odd], description: Sources give none or even}

device:
  driver: modbus
  baud: 2400
  parity: $parity
  max_registers: 80
  max_gap: 16
  pause: 50 ms
  never_write: ["holding 18:21", "holding 28:29"]  # parity, unit and baud rate

points:
  power: {register: input 12, type: f32, unit: W}
  power_factor: {register: input 30, type: f32}
  voltage: {register: input 0, type: f32, unit: V}
  current: {register: input 6, type: f32, unit: A}
  frequency: {register: input 70, type: f32, unit: Hz}
  energy_imported: {register: input 72, type: f32, unit: kWh}
  energy_exported: {register: input 74, type: f32, unit: kWh}
  energy: {register: input 342, type: f32, unit: kWh}
