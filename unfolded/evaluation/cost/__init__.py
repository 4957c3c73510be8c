"""What a receiver or any other module costs: weights, FLOPs, operations, memory and latency."""

from unfolded.evaluation.cost.measuring import Cost, measure_cost, receiver_costs

__all__ = ["Cost", "measure_cost", "receiver_costs"]
