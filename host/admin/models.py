"""Trying a model before anything relies on it."""

from collections.abc import Mapping
from dataclasses import dataclass

from host.config import ConfigFile
from host.gateway.gateway import Gateway
from host.gateway.settings import ProviderSettings, with_provider


@dataclass(frozen=True)
class ModelCheck:
    model: str
    reply: str


@dataclass(frozen=True)
class ModelAdmin:
    config: ConfigFile
    gateway: Gateway

    async def check(self, model: str, provider: ProviderSettings, keys: Mapping[str, str]) -> ModelCheck:
        """Make one tiny call, with changes to the model's provider and with keys that are not stored yet."""
        settings = with_provider(self.config.current(), model, provider)
        async with self.gateway.trying(settings, keys) as trial:
            return ModelCheck(model, await trial.probe(model))
