name: lmmse
