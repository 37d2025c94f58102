import click


@click.command()
@click.option("--model", help="provider:model, such as anthropic:claude-sonnet-5-5, or `offline`.")
@click.option("--base-url", help="The provider's URL. A provider of your own naming needs one.")
@click.option("--key-stdin", is_flag=True, help="Read the key from stdin.")
@click.option("--key-env", metavar="VARIABLE", help="Take the key from this environment variable.")
@click.option("--no-check", is_flag=True, help="Save without calling the model.")
def setup(
    model: str | None, base_url: str | None, key_stdin: bool, key_env: str | None, no_check: bool
) -> None:
    """Pick a model, store its key, and prove a round trip.

    In a terminal it asks for what the flags leave out. Nothing is saved unless the model answers. With no key
    given, it keeps the stored one, or stores the provider's usual variable, such as ANTHROPIC_API_KEY.
    """
    from host.cli.model_setup import Answers, set_up

    if key_stdin and key_env:
        raise click.UsageError("Give --key-stdin or --key-env, not both.")
    set_up(Answers(model, base_url, key_stdin, key_env), check=not no_check)
