"""A LangGraph app that answers questions about a shop. Two of its nodes call a model."""

import os
import re
import sqlite3
from functools import cache
from typing import TypedDict

from database import SCHEMA, query
from langchain_openai import ChatOpenAI
from langgraph.graph import END, START, StateGraph

# Global state, as many apps keep it. Each worker is a process of its own, so the swap is safe.
MODELS = {"write_sql": "gpt-4o-mini", "explain": "gpt-4o-mini"}
if "EVAL_NODE_NAME" in os.environ:
    MODELS[os.environ["EVAL_NODE_NAME"]] = os.environ["EVAL_MODEL_ID"]


class State(TypedDict, total=False):
    question: str
    sql: str
    result: str
    explanation: str


@cache
def model_for(node: str) -> ChatOpenAI:
    return ChatOpenAI(model=MODELS[node], max_retries=0)  # evalfleet retries


def write_sql(state: State) -> State:
    prompt = f"{SCHEMA}\n\nWrite one SQLite query, and nothing else, for: {state['question']}"
    reply = model_for("write_sql").invoke(prompt).text
    fenced = re.search(r"```(?:sql(?:ite)?)?(.*?)```", reply, re.DOTALL)
    return {"sql": (fenced[1] if fenced else reply).strip()}


def run_sql(state: State) -> State:
    try:
        return {"result": repr(query(state["sql"]))}
    except sqlite3.Error as error:
        return {"result": f"The query failed: {error}"}


def explain(state: State) -> State:
    prompt = f"Answer '{state['question']}' in one sentence, from this result: {state['result']}"
    return {"explanation": model_for("explain").invoke(prompt).text}


builder = StateGraph(State).add_sequence([write_sql, run_sql, explain])
graph = builder.add_edge(START, "write_sql").add_edge("explain", END).compile()


def answer(inputs: dict) -> dict:
    state = graph.invoke({"question": inputs["question"]})
    return {"sql": state["sql"], "explanation": state["explanation"]}
