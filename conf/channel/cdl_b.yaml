name: cdl_b
delay_spread_ns: 100
