"""The advice as HorizontalPodAutoscalers."""

import re
import textwrap

import yaml

from queuesight.capacity.advice.advice import Advice, ProcessorAdvice


def manifests(advice: Advice) -> str:
    notes = (textwrap.fill(f"Note: {note}.", 100, initial_indent="# ", subsequent_indent="# ") for note in advice.notes)
    autoscalers = (_autoscaler(*each) for each in advice.processors.items())
    return "\n".join([*notes, yaml.safe_dump_all(autoscalers, sort_keys=False)])


def _autoscaler(processor: str, advice: ProcessorAdvice) -> dict[str, object]:
    """The target is in cores, so that it holds whatever the pods request."""
    name = re.sub("[^a-z0-9]+", "-", processor.lower()).strip("-") or "tier"
    target = {"type": "AverageValue", "averageValue": f"{max(round(advice.target_cores * 1000), 1)}m"}
    return {
        "apiVersion": "autoscaling/v2",
        "kind": "HorizontalPodAutoscaler",
        "metadata": {"name": name},
        "spec": {
            "scaleTargetRef": {"apiVersion": "apps/v1", "kind": "Deployment", "name": name},
            "minReplicas": advice.min_replicas,
            "maxReplicas": advice.max_replicas,
            "metrics": [{"type": "Resource", "resource": {"name": "cpu", "target": target}}],
        },
    }
