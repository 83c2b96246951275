# The plant of the inlet-hold benchmark. inlet_hold.py fills in the flow, and tunes the loop.
name: inlet hold
cycle: 1 s
slowest: 50 min

devices:
  io: {driver: modbus, link: "tcp://192.0.2.1:502"}

channels:
  t_in: {device: io, register: input 0, type: f32, unit: degC}
  t_supply: {device: io, register: input 2, type: f32, unit: degC}
  heater: {device: io, register: coil 0, safe: off}

loops:
  inlet: {measure: t_in, drive: heater, gain: 1, period: 2 s, limits: [20, 60]}
  thermostat: {drive: heater, on_when: t_in < 42.45, off_when: t_in > 42.55}

interlocks:
  too hot: {trip: t_in > 65, for: 2 s}

simulation:
  components:
    mains:
      type: supply
      fluid: {density: 1000 kg/m3, heat_capacity: 4180 J/(kg K)}
      temperature: 38 + 0.5 * sin(2 * pi * time / 20 min) - 2 * (2 h <= time < 3 h)
    pump: {type: pump, flow: 0.111 kg/s}
    tank: {type: heater, volume: 50 l, initial: 38 degC, power: 4.05 kW * heater, lag: 20 s}
  paths:
    - [mains, pump, tank]
  signals:
    pipe_end: {follows: tank.temperature, delay: 12 s, unit: degC}
  sensors:
    t_in: {reads: pipe_end, lag: 5 s, noise: 0.02}
    t_supply: {reads: mains.temperature, lag: 5 s, noise: 0.02, offset: 0.3}
