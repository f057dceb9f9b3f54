"""The loaders of transformers. `AutoConfig` and `AutoModel` learn of each method as it is registered."""


def register() -> None:
    from ..modeling.registry import METHODS

    list(METHODS)  # reading the registry loads the built-in methods and the plugins
