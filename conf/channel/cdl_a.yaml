name: cdl_a
delay_spread_ns: 100
