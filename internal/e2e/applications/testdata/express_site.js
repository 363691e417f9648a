// A small site on Express, whose login is a signed cookie.
// Usage: express_site.js <port> <folder>. The folder holds each member's report.
const crypto = require('crypto');
const path = require('path');
const cookieParser = require('cookie-parser');
const express = require('express');

const [port, folder] = process.argv.slice(2);
const app = express();

// The test's controls.
let held = null;
let failing = false;
app.get('/control/hold', (req, res) => {
  held = [];
  res.end();
});
app.get('/control/held', (req, res) => res.end(String(held.length)));
app.get(['/control/release', '/control/reset'], (req, res) => {
  failing = false;
  held?.forEach((next) => next());
  held = null;
  res.end();
});
app.get('/control/fail', (req, res) => {
  failing = true;
  res.end();
});
app.use((req, res, next) => (held ? held.push(next) : next()));
app.use((req, res, next) => next(failing ? new Error('the database is down') : undefined));

app.use(cookieParser('only for tests'));
app.use(express.urlencoded({ extended: false }));

function membersOnly(req, res, next) {
  if (!req.signedCookies.member) {
    return res.redirect('/login');
  }
  next();
}

app.get('/about', (req, res) => res.set('Cache-Control', 'public, max-age=600').send('About us'));

app.post('/login', (req, res) => {
  const { username, password } = req.body;
  if (password !== `password of ${username}`) {
    return res.sendStatus(401);
  }
  res.cookie('member', username, { signed: true, httpOnly: true }).redirect('/account');
});
app.get('/account', membersOnly, (req, res) => res.send(`Account of ${req.signedCookies.member}`));

// The form repeats a token from a cookie. Unlike Django, nothing here adds Cookie to Vary.
app.get('/contact', (req, res) => {
  const token = req.cookies._csrf || crypto.randomUUID();
  res.cookie('_csrf', token).set('Cache-Control', 'max-age=60');
  res.send(`<form method="post"><input type="hidden" name="_csrf" value="${token}"><input name="message"></form>`);
});
app.post('/contact', (req, res) => {
  if (!req.cookies._csrf || req.body._csrf !== req.cookies._csrf) {
    return res.sendStatus(403);
  }
  res.send(`Thanks for ${req.body.message}`);
});

app.get('/report', membersOnly, (req, res) => res.download(path.join(folder, `${req.signedCookies.member}.txt`)));

app.listen(port, '127.0.0.1');
