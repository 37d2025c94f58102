import pydantic
import pytest

from host.errors import Invalid
from host.gateway.settings import Endpoint, ModelSettings, find_endpoint
from host.storage.edited import describe


@pytest.mark.parametrize(
    ("settings", "complaint"),
    [
        ({"model": "gpt-4o"}, "model: must be `offline` or provider:model"),
        ({"model": "openai:"}, "model: must be `offline` or provider:model"),
        ({"fallback_model": "acme:big"}, "fallback_model: there is no provider acme"),
        ({"providers": {"acme": {}}}, "[providers.acme] needs a base_url"),
        ({"providers": {"acme": {"base_url": "models.test:8000"}}}, "must be an http or https URL"),
        ({"providers": {"acme": {"base_url": "https://me:pw@models.test"}}}, "must hold no password"),
        ({"providers": {"openai": {"key_secret": "sk-pasted-key"}}}, "must be a secret's name"),
        ({"gateway": {"attempts": 0}}, "gateway.attempts"),
    ],
)
def test_a_bad_setting_is_named(settings, complaint):
    with pytest.raises(pydantic.ValidationError) as caught:
        ModelSettings.model_validate(settings)

    assert complaint in describe(caught.value)


def test_a_vendor_needs_its_key_unless_the_url_is_ones_own():
    assert find_endpoint("openai:gpt-4o", ModelSettings(), {}) == Endpoint(
        "openai", "gpt-4o", "openai", "https://api.openai.com/v1", "OPENAI_API_KEY", key_required=True
    )
    assert not find_endpoint("openai:x", ModelSettings(), {"OPENAI_BASE_URL": "http://own.test"}).key_required


def test_the_file_wins_over_the_url_variable():
    settings = ModelSettings(providers={"openai": {"base_url": "http://file.test/v1/"}})

    endpoint = find_endpoint("openai:x", settings, {"OPENAI_BASE_URL": "http://variable.test"})

    assert endpoint.base_url == "http://file.test/v1"


def test_a_bad_url_variable_is_named():
    with pytest.raises(Invalid, match="OLLAMA_BASE_URL must be an http or https URL"):
        find_endpoint("ollama:qwen3:8b", ModelSettings(), {"OLLAMA_BASE_URL": "models.test"})
