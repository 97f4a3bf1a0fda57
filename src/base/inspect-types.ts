// Derives the type of the JSON that a query returns from the type of the tree. These types mirror `Renderer` and `walk` in inspect.ts.
//
// An `inspect()` method takes part by leaving out its return type and ending in `satisfies InspectNode`. A method that declares
// `InspectNode` as its return type is still in the tree, but its fields are only known to be `Json`.

import type { Elsewhere, InspectNode, Json, Mutable, UNEXPANDED } from "./inspect.ts";

/** A limit on the levels that a query expands. `undefined` means no limit. */
export type Depth = 0 | 1 | 2 | 3 | 4 | undefined;
type Shallower<Levels extends Depth> = Levels extends number ? [0, 0, 1, 2, 3][Levels] : undefined;

/** Calls functions and `inspect()` methods until a value is left. */
type Evaluated<Value> = Value extends () => infer Result
  ? Evaluated<Result>
  : Value extends { inspect(): infer Result }
    ? Evaluated<Result>
    : Value;

type Rendered<Value, Levels extends Depth> = Value extends bigint
  ? number | string
  : Value extends string | number | boolean | null | undefined
    ? Value
    : Value extends Mutable<infer Shown>
      ? Shown
      : Levels extends 0
        ? typeof UNEXPANDED
        : Value extends Elsewhere<infer Node>
          ? JsonOf<Node, Levels> | { unresolved: string }
          : InspectNode extends Value
            ? { [name: string]: Json }
            : { -readonly [Name in keyof Value]: JsonOf<Value[Name], Shallower<Levels>> };

/** The JSON that a query makes of a value. A field that may be skipped has `undefined` in its type. */
export type JsonOf<Value, Levels extends Depth = undefined> = Json extends Value ? Json : Rendered<Evaluated<Value>, Levels>;

/** Follows a value to the node that it stands for, in whichever worker that is. */
type Reached<Value> = Json extends Value ? Json : Across<Evaluated<Value>>;
type Across<Value> = Value extends Elsewhere<infer Node> ? Reached<Node> : Exclude<Value, undefined>;
type Field<Node, Name extends string> = Node extends object ? (Name extends keyof Node ? Reached<Node[Name]> : never) : never;

/** The value at a path such as "vmbus/channels", or `never` if the tree has no such path. */
export type ValueAt<Tree, Path extends string> = Path extends ""
  ? Tree
  : Path extends `${infer Name}/${infer Rest}`
    ? ValueAt<Field<Tree, Name>, Rest>
    : Field<Tree, Path>;
