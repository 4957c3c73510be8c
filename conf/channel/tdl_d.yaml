name: tdl_d
delay_spread_ns: 100
