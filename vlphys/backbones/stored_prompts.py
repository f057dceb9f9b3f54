"""A text tower that holds a real encoder's output for a fixed list of prompts, and none of its weights."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from ..utils.errors import VlphysError
from .towers import Encoded, Spec, TextTower


class StoredPromptTower(TextTower):
    """It lets a small checkpoint go on with its text losses. A prompt's id is its place in the list."""

    has_tokenizer_files = False

    @staticmethod
    def new_encoder(spec: Spec) -> nn.Module:
        table, count = nn.ModuleDict({"blocks": nn.ModuleList()}), len(spec["sentences"])
        table.register_buffer("pooled", torch.zeros(count, spec["pooled_width"]))
        table.register_buffer("words", torch.zeros(count, max(spec["lengths"]), spec["width"]))
        return table

    @classmethod
    @torch.no_grad()
    def of(cls, tower: TextTower, sentences: list[str]) -> "StoredPromptTower":
        """With what `tower` gives for these sentences."""
        ids, mask = tower.tokenize(sentences)
        spec: Spec = {"family": "stored_prompts", "sentences": sentences, "lengths": mask.sum(1).tolist()}
        spec |= {"width": tower.width, "pooled_width": tower.pooled_width}
        stored = cls(spec, cls.new_encoder(spec))
        stored.encoder.pooled, stored.encoder.words = (part.clone() for part in tower.eval()(ids, mask))
        return stored

    def __init__(self, spec: Spec, encoder: nn.Module) -> None:
        super().__init__(spec, encoder)
        self.width, self.pooled_width = spec["width"], spec["pooled_width"]

    def tokenize(self, sentences: Sequence[str]) -> tuple[Tensor, Tensor]:
        if unknown := [sentence for sentence in sentences if sentence not in self.spec["sentences"]]:
            raise VlphysError(
                f'this model stores the embeddings of its own prompts, and "{unknown[0]}" is not among them; '
                "keep its --template and ratios that are multiples of 0.05 up to 2, or add --no_text"
            )
        ids = torch.tensor([self.spec["sentences"].index(sentence) for sentence in sentences])
        return ids[:, None], (torch.arange(self.max_tokens) < torch.tensor(self.spec["lengths"])[ids, None]).long()

    @property
    def max_tokens(self) -> int:
        return max(self.spec["lengths"])

    @property
    def word_embeddings(self) -> nn.Module:
        raise VlphysError("this model stores its prompts' embeddings and has no words to train; choose another --peft")

    def forward(self, ids: Tensor, mask: Tensor) -> Encoded:
        return Encoded(self.encoder.pooled[ids[:, 0]], self.encoder.words[ids[:, 0]])
