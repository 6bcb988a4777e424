// The tour prints this file from its first declaration on.
import { AccessPermissions, compile } from "rolepipe";

const { None, Read, ReadWrite } = AccessPermissions;

export const policy = compile(
  {
    assets: {
      access: [
        {
          role: "owner", // of the project that the asset belongs to
          collection: {
            target: "projects",
            targetFilter: { owner: "%%user.id" },
            targetField: "_id",
            localField: "projectID",
          },
          document: ReadWrite,
        },
        {
          role: "uploader", // may read the asset, but not its cost
          filter: { uploaderID: "%%user.id" },
          document: Read,
          fields: { cost: None },
        },
      ],
    },
  },
  { strict: true },
);
