// Tasks in projects, projects in organisations, and a membership row for each member of one. Each of the five users
// is in one organisation, or none. The tasks of the "far" one are the oldest third; the others' are mixed evenly.
import { fill, numbered, userId } from "./data.mjs";

const [taskId, projectId, organisationId] = ["e0", "e1", "e2"].map(numbered);
const [PROJECTS, FAR_PROJECTS, SMALL_ORGANISATION] = [60_000, 20_000, 20];
const TASKS_PER_ASSIGNEE = 200;
/** Shares no factor with a number of projects, so that stepping by it visits each of them. */
const STRIDE = 7919;

/** By user: the first project of their organisation, which also numbers it, and how many it has. */
const ORGANISATIONS = {
  "0 keys": [PROJECTS, 0],
  "20 keys": [42_000, SMALL_ORGANISATION],
  "2,000 keys": [40_000, 2000],
  "20,000 keys": [20_000, 20_000],
  "20,000 far keys": [0, FAR_PROJECTS],
};
export const TENANT_USERS = Object.fromEntries(
  Object.entries(ORGANISATIONS).map(([user, [first]]) => [user, userId(first)]),
);

const member = { target: "memberships", targetFilter: { userID: "%%user.id" }, targetField: "orgID" };
const inProject = { target: "projects", targetRoles: ["member"], targetField: "_id", localField: "projectID" };
export const TENANT_CONFIG = {
  tasks: { access: [{ role: "member", collection: inProject }] },
  projects: { access: [{ role: "member", collection: { ...member, localField: "orgID" } }] },
};

const firstOfOrganisation = (project) =>
  Object.values(ORGANISATIONS).find(([first, count]) => project >= first && project < first + count)?.[0] ??
  project - (project % SMALL_ORGANISATION);

export function tenantWorkload(taskCount) {
  const farTasks = Math.floor(taskCount / 3);
  const createdAt = (index) => new Date(1.7e12 + index * 1000);
  const projectOf = (index) =>
    index < farTasks ? (index * STRIDE) % FAR_PROJECTS : FAR_PROJECTS + ((index * STRIDE) % (PROJECTS - FAR_PROJECTS));
  const assigneeOf = (index) => userId(index % (taskCount / TASKS_PER_ASSIGNEE + 1));
  const task = (index) => ({
    _id: taskId(index),
    projectID: projectId(projectOf(index)),
    slug: `task-${index}`,
    assignee: assigneeOf(index),
    createdAt: createdAt(index),
    notes: "n".repeat(160),
  });
  const project = (index) => ({
    _id: projectId(index),
    orgID: organisationId(firstOfOrganisation(index)),
    name: `project ${index}`,
  });
  const membership = (index) => {
    const first = firstOfOrganisation(index * SMALL_ORGANISATION);
    const isFounder = first === index * SMALL_ORGANISATION;
    return { orgID: organisationId(first), userID: userId(isFounder ? first : PROJECTS + 1 + index) };
  };

  async function load(db) {
    await fill(db.collection("memberships"), PROJECTS / SMALL_ORGANISATION, membership, [{ userID: 1, orgID: 1 }]);
    await fill(db.collection("projects"), PROJECTS, project, [{ orgID: 1, _id: 1 }]);
    await fill(db.collection("tasks"), taskCount, task, [
      { projectID: 1, createdAt: -1 },
      { createdAt: -1 },
      { assignee: 1, createdAt: -1 },
      { key: { slug: 1 }, unique: true },
    ]);
  }

  /** The numbers of the user's newest tasks, and then of other people's. */
  function someTasks(user, count) {
    const [first, projects] = ORGANISATIONS[user];
    const own = [];
    for (let index = taskCount - 1; index >= 0 && own.length < count / 2; index--)
      if (projectOf(index) >= first && projectOf(index) < first + projects) own.push(index);
    return Array.from({ length: count }, (_, index) => own[index] ?? farTasks + index * 101);
  }

  function queriesOf(user) {
    const page = { sort: { createdAt: -1 }, limit: 20 };
    const tasks = someTasks(user, 50);
    const assigned = { assignee: assigneeOf(tasks[0]) };
    return {
      "unique field": { filter: { slug: `task-${tasks[0]}` } },
      "50 _ids": { filter: { _id: { $in: tasks.map(taskId) } } },
      "selective filter": { filter: assigned, ...page },
      "first page": page,
      "page by keyset": { filter: { createdAt: { $lt: createdAt(taskCount * 0.9) } }, ...page },
      "deep page": { ...page, skip: user === "20 keys" ? 20 : 400 },
      "page with its total": { ...page, gives: "page and total" },
      count: { gives: "count" },
      "selective count": { filter: assigned, gives: "count" },
    };
  }
  return { load, queriesOf };
}
