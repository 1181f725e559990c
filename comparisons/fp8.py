"""What an fp8 cache costs in recall and divergence, alone and with eviction.

`probkv eval` compares with the full cache of the same server. Here every side is compared with
the full bfloat16 cache, which takes a second server.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from comparisons.common import connect, new_parser
from probkv_vllm.tools.client import Client, Compression
from probkv_vllm.tools.quality import intervals
from probkv_vllm.tools.quality.cases import Case, prepare
from probkv_vllm.tools.quality.divergence import SERVER_ARGUMENTS, Row, Teacher, kl_divergence
from probkv_vllm.tools.quality.scoring import GRADERS
from probkv_vllm.tools.quality.tasks import parse_tasks

RATIOS = {"auto": (0, 0.5), "fp8": (0, 0.75)}
TOKENS, REQUESTS = 2048, 3


@dataclass(frozen=True)
class Reference:
    """The full bfloat16 cache's answer to a case, and its distributions along that answer."""

    case: Case
    answer: list[int]
    rows: list[Row]

    @classmethod
    def of(cls, teacher: Teacher, case: Case) -> "Reference":
        answer = teacher.client.generate(case.prompt, False, case.max_tokens, case.stop).tokens
        return cls(case, answer, teacher.force(case.prompt, answer))

    def divergence(self, teacher: Teacher, ratio: float) -> float:
        compression = _compression(self.case, ratio)
        rows = teacher.force(self.case.prompt, self.answer, compression, like=self.rows)
        return kl_divergence(self.rows, rows)


def score(client: Client, case: Case, ratio: float) -> float:
    answer = client.generate(case.prompt, _compression(case, ratio), case.max_tokens, case.stop)
    return GRADERS[case.metric](answer.text, case.expected)


def _compression(case: Case, ratio: float) -> Compression:
    return {"ratio": ratio, "evict_at": case.eviction_points["after"]} if ratio else False


def _mean(values: Sequence[float], cases: Sequence[Case]) -> str:
    texts = ((case.task, case.document) for case in cases)
    estimate = intervals.mean(list(map(intervals.Observation, values, texts)))
    return "{:.3g} [{:.3g}, {:.3g}]".format(*estimate)


def main() -> None:
    parser = new_parser(__doc__)
    parser.add_argument("tasks", nargs="+", help="as for probkv eval, with expected answers")
    parser.add_argument("--samples", type=int, default=12)
    args = parser.parse_args()
    if args.url or args.samples < 2:
        parser.error("this starts its own servers, and needs at least two samples")
    references: list[Reference] = []
    for cache, ratios in RATIOS.items():
        flags = [f"--kv-cache-dtype={cache}", *SERVER_ARGUMENTS]
        with connect(args, "bfloat16", TOKENS, REQUESTS, flags) as client:
            teacher = Teacher.best_for(client)
            cases = prepare(client, parse_tasks(args.tasks), args.samples, ["after"], seed=0)
            references = references or [Reference.of(teacher, case) for case in cases]
            for ratio in ratios:
                scores, divergences = [], []
                for reference in references:
                    scores.append(score(client, reference.case, ratio))
                    divergences.append(reference.divergence(teacher, ratio))
                figures = f"score {_mean(scores, cases)}, mean KL {_mean(divergences, cases)}"
                print(f"cache {cache}, ratio {ratio}: {figures}", flush=True)


if __name__ == "__main__":
    main()
