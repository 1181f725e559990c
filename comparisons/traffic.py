"""Writes a log of four kinds of traffic, from half of the articles in a SQuAD file."""

import argparse
import json
from pathlib import Path
from random import Random

from probkv_vllm.tools.client import Json
from probkv_vllm.tools.quality.tasks.squad import Article, read_articles
from probkv_vllm.tools.vocabulary import ADJECTIVES, NOUNS

# About 1,400 tokens, of which a default on a CPU evicts the first 1,024.
CHARACTERS, ORDERS = 6500, 40
BRIEF = "Answer in a few words."
TOOL = {"type": "function", "function": {"name": "orders", "description": "Lists the orders."}}


def said(role: str, content: str) -> Json:
    return {"role": role, "content": content}


def passages(articles: list[Article], random: Random) -> tuple[list[str], str]:
    """Paragraphs of several articles, and a question that one of the first half answers."""
    paragraphs = [(article, text) for article in articles for text in article.paragraphs]
    random.shuffle(paragraphs)
    chosen: list[str] = []
    questions: list[str] = []
    for article, text in paragraphs:
        if (size := sum(map(len, chosen))) < CHARACTERS and len(text) < 1500:
            chosen.append(text)
            if size < CHARACTERS / 2:
                others = "".join(each for each in article.paragraphs if each != text)
                questions += [
                    q for q, (a, *_) in article.questions if a in text and a not in others
                ]
    return chosen, f"{random.choice(questions)} {BRIEF}"


def document(articles: list[Article], random: Random) -> Json:
    texts, question = passages(articles, random)
    return {"messages": [said("user", "\n\n".join([*texts, question]))]}


def chat(articles: list[Article], random: Random) -> Json:
    texts, question = passages(articles, random)
    opening = said("user", f"These are my notes for week {random.randrange(10**4)}.")
    turns = [each for text in texts for each in (said("assistant", "Go on."), said("user", text))]
    return {"messages": [opening, *turns, said("assistant", "Noted."), said("user", question)]}


def tools(_: list[Article], random: Random) -> Json:
    orders = [
        {
            "order": random.randrange(10**4, 10**5),
            "item": f"{random.choice(ADJECTIVES)} {noun}",
            "price": random.randrange(100, 10**4),
            "shelf": f"{random.choice('ABCDEF')}-{random.randrange(10, 100)}",
        }
        for noun in random.sample(NOUNS, ORDERS)
    ]
    call = {"id": "1", "type": "function", "function": {"name": "orders", "arguments": "{}"}}
    messages = [
        said("user", f"Fetch the orders of customer {random.randrange(10**5)}."),
        said("assistant", "") | {"tool_calls": [call]},
        said("tool", json.dumps(orders)) | {"tool_call_id": "1"},
        said("user", f"What is the price of the {random.choice(orders)['item']}? {BRIEF}"),
    ]
    return {"messages": messages, "tools": [TOOL], "tool_choice": "none"}


def short(articles: list[Article], random: Random) -> Json:
    question, _ = random.choice(random.choice(articles).questions)
    return {"messages": [said("user", f"{question} {BRIEF}")]}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("articles", type=Path)
    parser.add_argument("--half", type=int, choices=(0, 1), default=0)
    parser.add_argument("--requests", type=int, default=60, help="of each kind")
    args = parser.parse_args()
    articles, random = read_articles(args.articles)[args.half :: 2], Random(args.half)
    for _ in range(args.requests):
        for kind in (document, chat, tools, short):
            print(json.dumps(kind(articles, random) | {"max_tokens": 16}))


if __name__ == "__main__":
    main()
