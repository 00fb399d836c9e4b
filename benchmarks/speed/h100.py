"""An NVIDIA H100 that XLA can compile for, and that need not be there."""

from typing import Any

import jax
from jax.experimental import topologies

# The SXM model's figures, as XLA's repository lists them in xla/backends/gpu/target_config/specs.
_FIGURES = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 227 * 1024,
    "shared_memory_per_core": 228 * 1024,
    "l2_cache_size": 50 * 2**20,
    "device_memory_size": 84_942_979_072,
    "memory_bandwidth": 3_352_320_000_000,
    "cuda_compute_capability": "{ major: 9 }",
}
NO_AUTOTUNING = {"xla_gpu_autotune_level": 0}  # which would run kernels


def lowered(function: Any, *arguments: Any) -> jax.stages.Lowered:
    """Lowers for the arguments' shapes and types. Compile the result with `NO_AUTOTUNING`."""
    figures = " ".join(f"{name}: {value}" for name, value in _FIGURES.items())
    target = f'gpu_device_info {{ {figures} }} platform_name: "CUDA" device_description_str: "H100"'
    (device,) = topologies.get_topology_desc(
        platform="cuda", target_config=target, topology="1x1x1"
    ).devices
    place = jax.sharding.SingleDeviceSharding(device)
    shapes = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=place),
        jax.eval_shape(lambda: arguments),
    )
    return jax.jit(function).lower(*shapes)
