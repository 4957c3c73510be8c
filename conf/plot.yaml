defaults:
  - common
  - _self_

verb: plot
input: null  # the folder of a run or a sweep, or [a,b]
x: null  # any setting that varies, or any numeric column; by default the SNR, if that does
y: null  # ber, bler, goodput, nmse, rate or any numeric column; by default the first four
where: null  # keep only some results, as {snr_db: 20, receiver: [informed, genie]}
ignore: null  # settings that may change along a curve
labels: null  # your own words, as {informed: Classical}; or a list, with one for each curve
title: null  # by default what all the curves share; '' for none
xlabel: null
ylabel: null
mathtext: false  # set what is between two $ signs as maths; by default all text shows as typed
xlim: null
ylim: null
width: column  # column, page or inches
intervals: true
crb: true  # add the Cramér-Rao bound to nmse
formats: [png, pdf, svg]
