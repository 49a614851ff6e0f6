import { randomBytes } from 'node:crypto';
import { ACTORS, foldersOf, RULES } from '../contenders/audience.mjs';
import { defineDrive, fillDrive, FIRST_OWNER } from '../drive.mjs';
import { race, withContenders } from '../race.mjs';

async function shareWidely({ Folder, Share }, rows) {
  for (const [index, folderId] of foldersOf(rows).entries()) {
    await Folder.update({ ownerId: FIRST_OWNER + index }, { where: { id: folderId } });
    const userIds = Array.from({ length: ACTORS / 2 }, (_, user) => FIRST_OWNER + user * 2 + (index % 2));
    await Share.bulkCreate(userIds.map((userId) => ({ folderId, userId })));
  }
}

function raceAudience(settings, wants) {
  const entries = { ours: ['audience', settings], theirs: ['audience', { ...settings, way: 'look-ups' }] };
  return withContenders(entries, async (contenders) => {
    const results = [];
    for (const rule of Object.keys(RULES)) {
      const work = `${ACTORS} actors, ${rule} rule`;
      if (!wants(work)) continue;
      const times = await race(contenders, rule, { answers: 2, rounds: 15, warmMs: 2000, batchMs: 200 });
      results.push({ work, beside: `${ACTORS} look-ups`, ...times, target: 0.05 });
    }
    return results;
  });
}

export async function* audience({ servers, rows, wants }) {
  for (const { server, url } of servers) {
    const prefix = `b${randomBytes(3).toString('hex')}_`;
    const drive = defineDrive(url, prefix);
    try {
      await fillDrive(drive, rows);
      await shareWidely(drive, rows);
      for (const result of await raceAudience({ url, prefix, rows }, wants)) yield { server, ...result };
    } finally {
      await drive.sequelize.drop();
      await drive.sequelize.close();
    }
  }
}
