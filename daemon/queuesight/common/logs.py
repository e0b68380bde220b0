"""Logging: to standard error, as JSON unless a person is watching."""

import logging
import sys

import structlog

log: structlog.typing.FilteringBoundLogger = structlog.get_logger()


def configure(level: str = "info") -> None:
    render: list[structlog.typing.Processor] = [structlog.processors.format_exc_info]
    render += [structlog.dev.ConsoleRenderer() if sys.stderr.isatty() else structlog.processors.JSONRenderer()]
    stamp: list[structlog.typing.Processor] = [
        structlog.processors.add_log_level,
        structlog.processors.TimeStamper("iso"),
    ]
    structlog.configure(
        processors=stamp + render,
        wrapper_class=structlog.make_filtering_bound_logger(logging.getLevelNamesMapping()[level.upper()]),
        logger_factory=structlog.WriteLoggerFactory(sys.stderr),
    )
    libraries = logging.StreamHandler()
    libraries.setFormatter(
        structlog.stdlib.ProcessorFormatter(processor=render[-1], foreign_pre_chain=stamp + render[:-1])
    )
    logging.basicConfig(handlers=[libraries], level=logging.ERROR, force=True)
