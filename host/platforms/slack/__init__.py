"""Slack, by Socket Mode."""

from host.platforms.slack.adapter import SlackAdapter

__all__ = ["SlackAdapter"]
