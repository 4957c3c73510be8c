name: cdl_e
delay_spread_ns: 100
