// Starts `flowgraph lsp` for .sfg files. The server does all the work.
const { window, workspace } = require("vscode");
const { LanguageClient } = require("vscode-languageclient/node");

let client;

async function start() {
  const command = workspace.getConfiguration("flowgraph").get("command");
  const documentSelector = ["file", "untitled"].map((scheme) => ({ scheme, language: "sfg" }));
  client = new LanguageClient("flowgraph", "flowgraph", { command, args: ["lsp"] }, { documentSelector });
  try {
    await client.start();
  } catch {
    window.showErrorMessage(
      `"${command} lsp" did not start. Install flowgraph with its extra [edit], and give its path as the setting flowgraph.command.`,
    );
  }
}

async function stop() {
  if (client?.isRunning()) await client.stop();
}

exports.activate = (context) => {
  context.subscriptions.push(
    workspace.onDidChangeConfiguration((change) => change.affectsConfiguration("flowgraph.command") && stop().then(start)),
  );
  return start();
};
exports.deactivate = stop;
