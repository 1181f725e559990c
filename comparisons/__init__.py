"""Measurements that run outside CI. Those against NVIDIA's kvpress need their own environment."""
