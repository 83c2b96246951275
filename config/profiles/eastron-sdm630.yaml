description: Eastron SDM630 three-phase power meter
sources:
  - github.com/volkszaehler/mbmd, meters/rs485/sdm.go
  - github.com/reaper7/SDM_Energy_Meter and gianfrdp/SDM120C
notes:
  - Untried on hardware.

settings:
  parity: {default: none, choices: [none, even, odd], description: Sources give none or even}

device:
  driver: modbus
  baud: 9600
  parity: $parity
  max_registers: 80
  max_gap: 16
  pause: 50 ms
  never_write: ["holding 18:21", "holding 28:29"]  # parity, unit and baud rate

points:
  power: {register: input 52, type: f32, unit: W}
  power_factor: {register: input 62, type: f32}
  voltage_1: {register: input 0, type: f32, unit: V}
  voltage_2: {register: input 2, type: f32, unit: V}
  voltage_3: {register: input 4, type: f32, unit: V}
  current_1: {register: input 6, type: f32, unit: A}
  current_2: {register: input 8, type: f32, unit: A}
  current_3: {register: input 10, type: f32, unit: A}
  power_1: {register: input 12, type: f32, unit: W}
  power_2: {register: input 14, type: f32, unit: W}
  power_3: {register: input 16, type: f32, unit: W}
  frequency: {register: input 70, type: f32, unit: Hz}
  energy_imported: {register: input 72, type: f32, unit: kWh}
  energy_exported: {register: input 74, type: f32, unit: kWh}
  energy: {register: input 342, type: f32, unit: kWh}
