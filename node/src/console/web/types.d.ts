// The types that every module uses. Those of the admin API come from its OpenAPI document.

import type { paths } from "admin-api";

type Post<O extends Operation> = paths[`/api/v1/${O}`]["post"];
type Json<Message> = Message extends { content: { "application/json": infer Body } } ? Body : never;

declare global {
  type Operation = keyof paths extends `/api/v1/${infer Path}` ? Path : never;
  type Asked<O extends Operation> = Json<NonNullable<Post<O>["requestBody"]>>;
  type Reply<O extends Operation> = Json<Post<O>["responses"][200]>;

  type Status = Reply<"status">;
  type DiskStatus = Status["disks"][number];
  type NodeStatus = Status["nodes"][number];
  type Who = Reply<"session/show">;

  /** What can go into an element. A string is always text, and `false`, `null` and `undefined` are left out. */
  type Child = Node | string | number | false | null | undefined | Child[];
  /** A form's fields, or an address's parameters, by name. A box that is not ticked is empty. */
  type Values = Record<string, string>;
}
