"""How large the programs for 16 days of a scenario are. Compiling takes time in proportion to the kernels.

    python -m benchmarks.program_size [SCENARIO]

It needs no GPU, and uses released names only, so that any release can run it.
"""

import json
import sys
import time

import jax

import transitjax as tj

CONTROLLERS = ("timetable", "even-headway", "mpc-terminal")


def size(network: tj.Network, controller: tj.Controller) -> dict[str, float]:
    def days(network: tj.Network, keys: jax.Array) -> tj.Day:
        return jax.vmap(lambda key: tj.simulate(network, controller, key))(keys)

    traced = jax.jit(days).trace(network, jax.random.split(jax.random.key(0), 16))
    for_cpu, for_gpu = (traced.lower(lowering_platforms=(name,)) for name in ("cpu", "cuda"))
    began = time.process_time()
    compiled = for_cpu.compile()
    return {
        "compile_cpu_s": time.process_time() - began,
        "kernels": compiled.as_text().count(" fusion("),
        "loops_for_cuda": for_gpu.as_text().count("stablehlo.while"),
    }


def main() -> None:
    tj.configure(cores=1, cache=False)
    network = tj.Network.of(sys.argv[1] if sys.argv[1:] else "town")
    for spec in CONTROLLERS:
        print(json.dumps({"controller": spec, **size(network, tj.load_controller(spec))}), flush=True)


if __name__ == "__main__":
    main()
