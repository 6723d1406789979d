"""Print the examples' results as `examples.json` holds them. That file is the output at commit 94a75d6."""

import json

import transitjax as tj

EXAMPLES = ("crowded", "long-quiet", "pulse", "metronit")
CONTROLLERS = ("none", "fastest", "even-headway", "predictive", "schedule", "mpc", "mpc-terminal")

if __name__ == "__main__":
    tj.configure()
    for i, name in enumerate(EXAMPLES):
        summary = tj.compare(name, CONTROLLERS, replications=256, seed=94).summary()
        print(",\n" if i else "{\n", f'"{name}": {{', sep="")
        rows = {
            spec: {key: [round(number, 4) for number in pair] for key, pair in values.items() if None not in pair}
            for spec, values in summary.items()
        }
        print(",\n".join(f'"{spec}": {json.dumps(values)}' for spec, values in rows.items()), end="\n}", flush=True)
    print("\n}")
