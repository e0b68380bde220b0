"""Every series of `/metrics`."""

from typing import NamedTuple


class Family(NamedTuple):
    labels: tuple[str, ...]
    help: str
    perishable: bool = False  # withheld while the service is stale


_CANARY = ("processor", "version", "baseline")
SERVICE_FAMILIES = {
    "condition": Family(("condition",), "1 for how the service is doing, by its measurements alone.", True),
    "suspect_rank": Family(("parameter",), "Its place among what has changed; 1 is the likeliest cause.", True),
    "suspect_ratio": Family(("parameter",), "A suspect over its baseline.", True),
    "suspect_seconds": Family(("parameter",), "What a suspect adds to the mean latency.", True),
    "demand_seconds": Family(("entry",), "CPU time of one request."),
    "delay_seconds": Family(("entry",), "Time that a request holds its thread without using the CPU."),
    "think_seconds": Family(("entry",), "Time between a user's requests."),
    "background_cores": Family(("processor",), "Cores of each replica that are busy with no request."),
    "calls": Family(("entry", "target"), "Mean calls that one request makes."),
    "sends": Family(("entry", "target"), "Mean messages that one request sends."),
    "parameter_relative_error": Family(("parameter",), "Half the width of the 95% interval, over the estimate."),
    "parameter_identifiable": Family(("parameter",), "1 if the data determines the parameter."),
    "drift": Family(
        ("parameter",), "1 if a parameter, a processor's cost or an entry's latency has moved from its baseline."
    ),
    "drift_ratio": Family(("parameter",), "The estimate over its baseline."),
    "drift_detectable_ratio": Family(("parameter",), "The least ratio to the baseline that would now raise an alert."),
    "mode_probability": Family(("mode",), "How likely each of the tracker's modes is."),
    "predicted_latency_seconds": Family(("entry", "horizon"), "Mean latency by the model.", True),
    "predicted_throughput": Family(("entry", "horizon"), "Requests a second by the model.", True),
    "predicted_utilization_ratio": Family(("processor", "horizon"), "Share of the cores in use by the model.", True),
    "replicas_needed": Family(("processor", "horizon"), "Replicas for an autoscaler to follow.", True),
    "measured_latency_seconds": Family(("entry",), "Mean latency in the last window.", True),
    "latency_objective_seconds": Family(("entry",), "The configured objective."),
    "predicted_tail_latency_seconds": Family(("entry", "percentile", "horizon"), "A percentile by the model.", True),
    "measured_tail_latency_seconds": Family(("entry", "percentile"), "A percentile in the last window.", True),
    "tail_latency_objective_seconds": Family(("entry", "percentile"), "The configured objective."),
    "tail_latency_model_only": Family(("entry", "percentile"), "1 if no measurement has corrected the prediction."),
    "mpard_ratio": Family((), "Largest relative gap between measured and predicted latency.", True),
    "headroom_ratio": Family(
        (), "Factor by which load can grow before an objective breaks or a resource saturates.", True
    ),
    "headroom_low_ratio": Family((), "The lower end of a 95% interval of headroom.", True),
    "headroom_high_ratio": Family((), "The upper end of a 95% interval of headroom.", True),
    "highest_load_ratio": Family((), "The highest load in the history, over the present load.", True),
    "model_trusted": Family((), "0 while the data contradicts the model. Headroom is then withheld."),
    "bottleneck": Family(("resource",), "1 for the resource that gives first.", True),
    "version_info": Family(("processor", "version"), "1 for each version that is serving.", True),
    "release_timestamp_seconds": Family(("processor", "version"), "When the latest release began to serve."),
    "canary_cost_ratio": Family(_CANARY, "CPU of a request in the newest version, over that in the oldest.", True),
    "canary_cost_low_ratio": Family(_CANARY, "The lower end of a 95% interval of that ratio.", True),
    "canary_cost_high_ratio": Family(_CANARY, "The upper end of a 95% interval of that ratio.", True),
    "canary_verdict": Family((*_CANARY, "verdict"), "1 for what `compare` says of the two versions.", True),
    "last_window_timestamp_seconds": Family((), "End of the last window."),
    "warming_up": Family((), "1 until the baseline is set."),
    "stale": Family((), "1 if no usable window has come lately."),
    "suspended": Family(("cause",), "1 while tracking is suspended, since windows keep failing or overrunning."),
    "lost_windows_total": Family(("cause",), "Windows that never came."),
    "windows_total": Family(("outcome",), "Windows, by what became of them."),
    "recalibrations_total": Family(("outcome",), "Recalibrations, by what became of them."),
    "bad_readings_total": Family(("cause",), "Readings that were dropped."),
    "signal_error": Family(("signal", "cause"), "1 for a signal whose query now fails."),
    "data_finding": Family(("signal", "cause", "severity"), "1 for something wrong with the data behind a signal."),
    "members_refused_total": Family((), "Windows of fleet members that there was no room for."),
}
DAEMON_FAMILIES = {
    "source_up": Family(("source",), "1 if the source is reachable."),
    "source_errors_total": Family(("source", "cause"), "Failed requests and bad messages."),
    "damaged_records_total": Family(("table",), "Records of the state that were found damaged, and set aside."),
    "state_healthy": Family((), "1 if the last write of the state succeeded."),
    "config_last_reload_successful": Family((), "1 unless the last reload failed."),
    "members": Family((), "Services and fleet members that this daemon tracks."),
    "queued_windows": Family((), "Windows waiting to be tracked."),
    "build_info": Family(("version",), "Always 1."),
}
FAMILIES = SERVICE_FAMILIES | DAEMON_FAMILIES
